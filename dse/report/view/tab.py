"""TensorBoard's "Fronts" tab. It passes on the event files' JSON and the pulse beside them, and reads nothing else."""

from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

from tensorboard import errors, plugin_util
from tensorboard.backend import http_util
from tensorboard.data import provider
from tensorboard.plugins import base_plugin
from werkzeug import Request

from dse.report.view import PLUGIN_NAME
from dse.report.view.assets import asset, plotly_script, view_script
from dse.report.view.pulse import read_pulse


class FrontsTab(base_plugin.TBPlugin):  # type: ignore[misc]
    plugin_name = PLUGIN_NAME

    def __init__(self, context: Any) -> None:
        self._provider = context.data_provider
        self._logdir = context.logdir

    def is_active(self) -> bool:
        return False  # TensorBoard itself activates a tab whose name it finds in the logs

    def frontend_metadata(self) -> Any:
        return base_plugin.FrontendMetadata(es_module_path="/tab.js", tab_name="Fronts", disable_reload=True)

    def get_plugin_apps(self) -> dict[str, Any]:
        return {
            "/tab.js": _serving(lambda: view_script("tab"), "text/javascript"),
            "/plotly.js": _serving(plotly_script, "text/javascript"),
            "/view.css": _serving(lambda: asset("view.css"), "text/css"),
            "/stamps": Request.application(self._stamps),
            "/part": Request.application(self._part),
        }

    def _stamps(self, request: Request) -> Any:
        """Tell when each part was last written, so that the page fetches only what is new, and each run's pulse."""
        context = plugin_util.context(request.environ)
        series_by_run = self._provider.list_blob_sequences(context, **_scope(request))
        stamps = {}
        pulses = {}
        for run, series_by_tag in series_by_run.items():
            stamps[run] = {tag: series.max_step for tag, series in series_by_tag.items()}
            # Not from events: TensorBoard may load those so late that a live run would seem to have stopped.
            if self._logdir:
                pulses[run] = read_pulse(Path(self._logdir).expanduser() / run)
        return http_util.Respond(request, {"stamps": stamps, "pulses": pulses}, "application/json")

    def _part(self, request: Request) -> Any:
        """Return the newest JSON of one part of a run's view, compressed as the events have it."""
        run = request.args.get("run", "")
        tag = request.args.get("tag", "")
        context = plugin_util.context(request.environ)
        wanted = provider.RunTagFilter(runs=[run], tags=[tag])
        found = self._provider.read_blob_sequences(context, **_scope(request), downsample=1, run_tag_filter=wanted)
        with suppress(LookupError, errors.NotFoundError):
            newest = found[run][tag][-1]
            blob = self._provider.read_blob(context, blob_key=newest.values[0].blob_key)
            return http_util.Respond(request, blob, "application/json", content_encoding="gzip")
        # A resumed run withdraws its parts for a moment, perhaps after they were listed. The page asks again.
        return http_util.Respond(request, "", "text/plain", code=HTTPStatus.NO_CONTENT)


def _scope(request: Request) -> dict[str, str]:
    return {"experiment_id": plugin_util.experiment_id(request.environ), "plugin_name": PLUGIN_NAME}


def _serving(read: Callable[[], str], content_type: str) -> Any:
    """Return a web application that answers every request with what `read` gives."""
    return Request.application(lambda request: http_util.Respond(request, read(), content_type))
