"""The REST API. Each module has `router(context)`, and is named once in `controller.web.app`."""
