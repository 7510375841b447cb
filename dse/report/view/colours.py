"""A colour for every load that a scenario can have, on light and on dark ground. The figures use the light ones."""

import colorsys

from dse.limits import MAX_USERS

_GOLDEN_TURN = (3 - 5**0.5) / 2  # steps of this share of the hue circle never return, and stay far apart
_SHADES = (-0.11, 0.0, 0.11)  # added to the lightness in turn
_SATURATION = 0.55


def _extended(chosen: str, lightness: float) -> tuple[str, ...]:
    """Return the chosen colours, and then others around this lightness until each load has its own."""
    colours = chosen.split()
    step = 0
    while len(colours) < MAX_USERS:
        hue = step * _GOLDEN_TURN % 1
        shade = _SHADES[step % len(_SHADES)]
        colour = _as_hex(colorsys.hls_to_rgb(hue, lightness + shade, _SATURATION))
        if colour not in colours:
            colours.append(colour)
        step += 1
    return tuple(colours)


def _as_hex(rgb: tuple[float, float, float]) -> str:
    levels = bytes(round(255 * share) for share in rgb)
    return f"#{levels.hex().upper()}"


# The first seven are Okabe and Ito's, for colour-blind readers. The next nine are far from them and from each other.
LIGHT = _extended(
    "#0072B2 #E69F00 #009E73 #CC79A7 #56B4E9 #D55E00 #000000 "
    "#7B3FBF #8C510A #8FB000 #C2003C #808080 #1B1B8F #E33FD0 #1F5C1F #22C7C0",
    lightness=0.45,
)
DARK = _extended(
    "#4C9BE8 #F0B030 #2FC79A #E39BC4 #9AD8FA #FF8345 #E8E8E8 "
    "#B085F5 #B98A5E #BEDC3C #FF5470 #949494 #6470FF #FF66E8 #55A630 #3FF0F0",
    lightness=0.65,
)
