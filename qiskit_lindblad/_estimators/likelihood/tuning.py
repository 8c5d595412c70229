"""The tuned constants of the likelihood method, each with its reason.

Times are in units of the longest delay. What belongs to one kind of parameter (its damping, prior
and step limit) is in ``_forward/parameters.py``, and the levels of selection in ``thresholds.py``.
"""

# --- Weights ---
OUTCOME_FLOOR = 0.008
"""Probability spread over a region's outcomes, so that one never seen has no infinite weight."""
FINEST_VARIANCE = 1e-10
"""Below this, arithmetic and not counting limits a parity."""
TRUNCATION_WEIGHT = 100
"""A truncation error is shared by about this many circuits, so it does not average out."""
OUTLYING_DELAY = 5.0
"""A delay that misfits this many times more than the median one is weighed down to that."""
SCATTER_Z = 3.0
"""χ² must be this many σ too high before errors come from the scatter, which costs precision."""
MOST_FITTED = 0.7
"""With more parameters than this share of the outcomes, too little is left to judge a fit by."""
SHOT_SHARE = 1.3
"""What a squared residual has beyond this is scatter. It is above 1, as negatives are dropped."""

# --- The search for frequencies ---
STAGE_GROWTH = 3.0
"""A phase known to 0.3 rad is still on its branch at three times the delay."""
RESCAN_RESIDUAL = 0.04
"""The RMS residual above which a frequency may be wrong. Pulse errors leave about half of it."""
GROSS_RESIDUAL = 0.08
"""Above it, what the model of idling transmons lacks is too large for one linear step."""
NEW_LINE = 25.0
"""The drop in χ² that a new frequency must give: 5σ, as a thousand are tried."""
LINE_SHARE = 0.1
"""It must also remove this share of the misfit; among so many, some fit a little of anything."""
CLEAR_SIGN = 4.0
"""The z score from which a coupling's sign counts as known."""
RIVAL = 12.0
"""Frequencies whose χ² differ by less than this cannot be told apart."""
PLAUSIBLE_DETUNING = 100e3
"""Hz. The largest seen on IBM's transmons; an alias below it is a real possibility."""
TRANSMON_WINDOW = 1e-2
"""Seconds. Longer delays mean another platform or unit, where that bound says nothing."""

# --- The search for terms ---
WINDOW_GROWTH = (2.0, 4.0)
"""The least and the most that the window grows, where terms that do not commute need that."""
SAFE_PHASE = 0.1
"""The error of a rate, times the next window, that keeps a frequency on its branch."""
LINEAR_RETENTION = 0.8
"""While every axis keeps this much, the dynamics is nearly linear."""
PASSES_PER_WINDOW, FINAL_PASSES = 6, 16
"""About twice what the hardest models that converge at all have needed."""
NEAR_STEP = 0.12
"""A step this small, in radians over the window, leaves a second-order error near shot noise."""
SETTLED = 0.25
"""A step's size times its z score estimates its second-order error in σ; this much is ignored."""
LARGEST_FIRST = 0.01
"""Gains below this share of the largest wait for the next pass: they may be linearisation error."""
LENIENCY = 0.7
"""Before all delays are in, a term may still prove itself."""
RIVAL_TERMS = 0.4
"""The correlation above which two terms stand in for each other, and only one goes at a time."""
BEYOND_PULSES = 3.0
"""The z score that a term must keep with pulse errors free, to count as dynamics."""
PULSE_TIME = 40e-9
"""Seconds for which a zz acts while transmons are prepared or measured, weighted by its effect."""
FITTED_PULSES = 0.1
"""The share of the misfit from that zz which one term may fit; simulations give up to 0.07."""
PROGRESS = 0.8
"""Terms that are right cut a gross misfit to less than this share in a pass."""
CROWDED = 40
"""With more joint terms on a qubit, sparsity cannot fix the gauge of its preparation."""
DEPHASING_HINT, DEPHASING_CLEAR = 1.8, 7.0
"""Between these z scores, correlated dephasing is worth a refit with controls, which is slow."""
CONTROLS, SCRAMBLING = 3, 0.3
"""The most neighbours read with a pair, and the phase over the window that makes one matter."""
VAGUE_HEATING = 0.1
"""Heating that is neither seen nor bounded below this share of the decay is taken as none."""
NEGLIGIBLE_HEATING = 0.0075
"""Heating below this share of the decay may go if it is not significant; T1 moves by 1% at most."""
EXPECTED_Z = 2.0
"""The bar for what nearly every qubit has (dephasing, parity) once its like is found on it."""
NEGLIGIBLE_DEPHASING = 0.02
"""Dephasing that is not significant stays in the model if it is more than this share of 1/T2."""
HYSTERESIS = 0.2
"""What is in the model stays until its z score is this far below the bar, so passes settle."""
SLOW_HINT, POOLED_HINT = 1.0, 2.0
"""T2's error allows for unselected slow noise with the first z score, once another qubit has some.
It does so on all qubits if together they reach the second, which clean data does 1 time in 40."""
USUAL_SLOW_NOISE = 800.0
"""Hz. The median quasi-static width of IBM's transmons, where it has been resolved."""
COMMON = 0.3
"""Where this share of the qubits shows an effect, the rest are expected to have some too."""

# --- Quality ---
MISFIT_THAT_MATTERS = 0.02
"""An RMS error of the predicted expectation values; that is 1% in a probability."""
DRIFT_SHARE = 0.06
"""A drifting frequency's mean is blurred by this share of its movement: a run samples it in some
200 blocks of circuits, and the circuits of a block err together, which their scatter hides."""
RESOLVED_PHASE = 2.5
"""Radians for each smallest step between delays. At π a frequency meets its alias."""
MOVING = 3.0
"""σ in the last step; below it, a search that ran out of passes did no harm."""
PREP_Z = 3.0
"""A preparation error is reported apart from readout error from this z score."""
