"""Compliance with a voltage standard: how many of a week's ten-minute means lie outside its band.

`standards` has the bands and allowances, `means` forms the RMS means, `rules` counts them, and `verdicts`
says for each connection whether it passes, fails or cannot be told.
"""
