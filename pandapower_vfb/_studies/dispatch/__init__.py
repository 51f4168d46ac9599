"""What studies of many units share: power flows at any dispatch, their sensitivities, and linear programs."""
