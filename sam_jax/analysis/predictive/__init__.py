"""What each kind of model predicts after its fit. Every analysis is written once, against `base.Predictive`."""
