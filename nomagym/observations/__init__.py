"""What agents see: `raw` shows the channels, and `lookahead` a planner's features."""
