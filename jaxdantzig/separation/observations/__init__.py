"""From the model and the measurements as they come to the problem that estimators take."""
