"""The perceptron and the scaling that every agent uses."""
