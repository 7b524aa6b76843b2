import importlib
import sys
import types


class Hook:
    def find_module(self, name, path=None):
        return self if name == "made_up" else None

    def load_module(self, name):
        sys.modules[name] = types.ModuleType(name, "made by the hook")
        return sys.modules[name]


sys.meta_path.append(Hook())
print(importlib.import_module("made_up").__doc__)
sys.exit(93)
