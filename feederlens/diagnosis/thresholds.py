"""Every limit that decides a finding, with its reason.

A detector's limits may be low where the likelihood ratio test follows, since they only choose what is worth
a fit. The limits of spikes, stuck values, misfits and the power balance are those of `measurements`.
"""

# The likelihood ratio test.
LOG_LIKELIHOOD_RATIO = 30.0  # that a correction must gain; chance gives a few
STUDENT_FREEDOM = 4.0  # of the residuals' distribution: with tails this heavy, spikes hardly count
SMALLEST_SIGMA_V = 0.02  # no real meter shows less, and a model's own small errors must not be evidence
SMALLEST_SIGMA_W = 20.0  # the same for the head's balance
FAULT_SIZED_V = 4.0  # a smaller residual may be a fault's doing, so it counts even where it is a spike
UNREAD_SHARE = 0.5  # of the ticks: a load that lacks more is taken as not known

# The search.
FEWEST_TICKS = 100  # with fewer, a fit bends to any fault, and its residuals show none
MOST_FAULTS = 12  # more point to a wrong file rather than to faults, and each costs several fits
MOST_HYPOTHESES = 3  # that one detector proposes at a time, as each costs a fit
# A wrongly wired meter unbalances the head too, and load added at its place would mend that just as well.
# So a fault with no free parameter wins over one with many, unless it gains less than this share as much.
SIMPLER_SHARE = 0.5
METER_LOG_ODDS = 10.0  # the prior of a fault at a meter against one at a line, which decides near ties
CLIPPED_QUANTILE = 0.95  # larger steps of a series are cut to this, so that spikes decide no correlation

# Wrong phase and wrong sign.
NEIGHBOURS = 4  # a voltage is regressed on so many; those further away add little
NEIGHBOUR_TICKS = 2100  # are plenty for that regression
TICKS_PER_REGRESSOR = 5  # with fewer, it would fit the noise
CLOSER_SHARE = 0.8  # of the scatter as declared: another phase or sign that leaves less is worth a fit
RISE_SIGMAS = 2.0  # of a voltage's rise with its own import: low, as the likelihood ratio decides
BETTER_ORDER = 0.2  # in the mean correlation of the head's phases; one that matches anew gives up to a third

# Shifted clocks.
LONGEST_SHIFT_MS = 26 * 3_600_000  # a wrong date, or any time zone
SHIFT_LEAD = 0.15  # in the correlation, shifted against as stamped: a daily rhythm alone gives less
SHIFT_SIGMAS = 6.0  # above the correlation of unrelated series, as thousands of shifts are tried
MOST_SHIFTS = 2  # that are proposed at a time: a meter's voltage and its power may each give one
MANY_VOLTMETERS = 24  # among so many, one meter hardly moves their median

# Unmetered load, and wrong ratios.
UNBALANCED_SHARE = 0.02  # of the ticks must miss the balance: a load of half an hour a day
CAUSE_CORRELATION = 0.7  # a meter whose steps correlate more with the excess explains half of it
ONE_SIDED_SHARE = 0.6  # of the excess must be left in sum, as interpolation's misses cancel between ticks
PROPORTIONAL_SHARE = 0.1  # a ratio is the cause if a multiple of the meters' power leaves less of the excess

# Reactive power with the wrong sign. No fit follows.
REACTIVE_TICKS = 50  # with every reactive power of a phase read, for a spread that is good to a tenth
REACTIVE_SPREAD_VAR = 50.0  # the balance must vary by this much: less moves no impedance
REACTIVE_LEFT_SHARE = 0.5  # of that spread may be left once the sign is turned; a right sign leaves more

# A step in a line's resistance.
STEP_SIGMAS = 7.0  # every tick of every line is tried, and chance alone reaches about 4.5
SMALLEST_OHM = 0.003  # of a step, or of a mismatch with the layout: less moves a voltage by under 0.1 V
SMALLEST_STEP_SHARE = 0.15  # a cable's resistance follows its temperature by a tenth or so, which is no fault
STEP_EDGE_TICKS = 30  # on each side of a step, for a slope of its own
INFLUENTIAL_TICKS = 2  # no step may rest on so few, since one wrong stand-in can last that long

# A meter on another bus. No fit follows.
LAYOUT_SIGMAS = 7.0  # every pair of meters on a phase is tried, and chance alone reaches about 4
LAYOUT_SHARE = 0.05  # of the longer path: meters' errors in power explain less
LAYOUT_UNREAD_SHARE = 0.2  # of a meter's power or reactive power: more stand-ins leave the same signs

# Notes.
LIMIT_SLACK = 1.05  # of a customer's limit of current, which is only known to its meter's class
