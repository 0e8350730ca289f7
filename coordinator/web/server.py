"""Serves the coordinator's dashboard and REST API."""

import logging

from coordinator.daemon import Coordinator
from coordinator.web.app import build_app
from drivers.errors import InputError
from drivers.web.access import operator_token
from drivers.web.server import WebServer

log = logging.getLogger(__name__)


class HttpServer:
    """Pass it to `Coordinator.run`. On entry it binds the port, and adds HTTP to the daemon's services."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._server: WebServer | None = None
        #: Known once `Coordinator.listening` is set. It stays None if the default port was taken.
        self.url: str | None = None

    def __enter__(self) -> None:
        """If the default port is taken, run without HTTP. If the feeder file names the port, raise."""
        settings = self._coordinator.settings
        try:
            server = WebServer(settings.http.listen)
        except InputError as error:
            if "listen" in settings.http.model_fields_set:
                raise
            log.warning("there is no dashboard: %s", error)
            return
        try:
            app = build_app(self._coordinator, operator_token(settings.http, settings.feeder.data_dir))
        except BaseException:
            server.close()
            raise
        self._coordinator.services["HTTP"] = lambda: server.serve(app)
        self._server, self.url = server, f"http://{server.address}/"
        log.info("the dashboard is at %s", self.url)

    def __exit__(self, *_: object) -> None:
        if self._server:
            self._server.close()
