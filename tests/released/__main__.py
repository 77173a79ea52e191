import json

from . import CORE, CORE_STATES, FOLDER, FRAMEWORK_STATES, FRAMEWORKS, SAVED_AT, STREAM, recorded, signatures

old = recorded("signatures")
pinned = {module: signatures(module) | old.get(module, {}) for module in CORE + FRAMEWORKS}
(FOLDER / "signatures.json").write_text(json.dumps(pinned, indent=1, sort_keys=True) + "\n")

states = recorded("state_v1")
for name, (make, feed) in (CORE_STATES | FRAMEWORK_STATES).items():
    if name not in states:
        item = make()
        feed(item, STREAM[:SAVED_AT])
        states[name] = {"state": item.state_dict(), "then": feed(item, STREAM[SAVED_AT:])}
lines = (f"{json.dumps(name)}: {json.dumps(entry, allow_nan=False)}" for name, entry in states.items())
(FOLDER / "state_v1.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
