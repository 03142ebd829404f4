"""EMHASS's own web server, in its own Python, and kept to loopback."""

import runpy

from loopback_only import keep_to_loopback

if __name__ == "__main__":
    keep_to_loopback()
    runpy.run_module("emhass.web_server", run_name="__main__")
