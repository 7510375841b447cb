"""The table [impairments]."""

from typing import Self

from pydantic import Field, model_validator

from dse.limits import MAX_USERS
from dse.scenario.fields import Settings


class Impairments(Settings):
    """What a clean link does not have. The ideal receiver hears the interferers, but has no ADCs."""

    interferers: int = Field(
        default=0, ge=0, le=MAX_USERS, description="further UEs, heard and estimated but not served"
    )
    interferer_db: float = Field(default=0.0, ge=-60, le=60, description="each above the mean served UE")
    gain_error_db: float = Field(
        default=0.0, ge=-40, le=40, description="of the gain control; positive values clip more"
    )
    lost_bits: float = Field(default=0.0, ge=0, le=8, description="the ADCs have so many effective bits fewer than q")
    blocker_db: float | None = Field(
        default=None, ge=-60, le=80, description="with OFDM: on the unused bins, above all served UEs together"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.interferer_db and not self.interferers:
            raise ValueError("interferer_db is the strength of the interferers, but their number is 0")
        return self
