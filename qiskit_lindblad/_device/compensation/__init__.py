"""Transpiler passes that use a device's model against its errors. ``passes`` has the outline."""
