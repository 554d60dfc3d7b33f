"""Pictures and text of an outcome. Nothing here affects an environment."""
