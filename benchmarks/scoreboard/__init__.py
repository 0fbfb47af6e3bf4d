"""The search on hundreds of problems, scored by counts of evaluations. See docs/scoreboard.md."""
