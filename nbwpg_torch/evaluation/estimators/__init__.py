"""From the steps that a frozen policy took to its gain and bias, with intervals. Private."""
