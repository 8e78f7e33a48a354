"""The estimators behind `separate`. `pipeline.py` says which one a call gets."""
