"""The science: functions from labelled datasets to a labelled dataset, grouped by step."""
