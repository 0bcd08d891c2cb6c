"""What the normal densities of both forms share."""

LOG_TWO_PI = 1.8378770664093453
