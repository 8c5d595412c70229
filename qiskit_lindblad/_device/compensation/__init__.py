"""Transpiler passes that use a device's model against its errors. ``steps`` has the outline."""
