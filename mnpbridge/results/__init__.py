"""Labels, summaries, prediction, effects, comparison, plots, storage and exports."""
