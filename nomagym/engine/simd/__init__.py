"""The compiler toolkit under the engine. Nothing here knows about radio."""
