"""The statistical estimators beside their usual peers."""
