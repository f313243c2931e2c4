"""The look of every figure."""

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
YELLOW = "#E69F00"
SKY = "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, PINK, YELLOW, SKY)
GREY = "#666666"

KIND_COLOURS = {"pv": YELLOW, "storage": BLUE, "hvac": PINK, "ev": GREEN, "heat_pump": ORANGE}
# The label and the colour of each baseline.
BASELINE_LINES = {
    "uncoordinated": ("no coordination", GREY),
    "centralized": ("central control", GREEN),
    "perfect_foresight": ("perfect foresight", PINK),
}

STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # TrueType, since many publishers refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's name is text
}
