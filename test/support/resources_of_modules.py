"""The stock node asks importlib for the files beside a module, which Python allows only from 3.12 on."""
import importlib
import importlib.resources
import sys

if sys.version_info < (3, 12):
    files_of_package = importlib.resources.files

    def files(anchor):
        module = importlib.import_module(anchor) if isinstance(anchor, str) else anchor
        return files_of_package(module.__package__)

    importlib.resources.files = files
