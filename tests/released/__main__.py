import json
import os

from ssconverge._saving.stateful import FORMAT_VERSION

from . import CORE, CORE_STATES, FOLDER, FRAMEWORK_STATES, FRAMEWORKS, extends, recorded, signatures
from .users import SAVED_AT, STREAM

os.environ.setdefault("KERAS_BACKEND", "torch")
pinned = {module: signatures(module) for module in CORE + FRAMEWORKS}
for module, old in recorded("signatures").items():
    for name, signature in old.items():
        if not extends(pinned[module].get(name, ""), signature):
            raise SystemExit(f"{name} was {signature}, and is now {pinned[module].get(name, 'gone')}")
(FOLDER / "signatures.json").write_text(json.dumps(pinned, indent=1, sort_keys=True) + "\n")

states = recorded(f"state_v{FORMAT_VERSION}")
for name, (make, feed) in (CORE_STATES | FRAMEWORK_STATES).items():
    if name not in states:
        item = make()
        feed(item, STREAM[:SAVED_AT])
        states[name] = {"state": item.state_dict(), "then": feed(item, STREAM[SAVED_AT:])}
lines = (f"{json.dumps(name)}: {json.dumps(entry, allow_nan=False)}" for name, entry in states.items())
(FOLDER / f"state_v{FORMAT_VERSION}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
