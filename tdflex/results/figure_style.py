"""The look of every figure."""

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, YELLOW, SKY = COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"
KIND_COLOURS = {"pv": YELLOW, "storage": BLUE, "hvac": PINK, "ev": GREEN, "heat_pump": ORANGE}
REFERENCE_LINES = {"uncoordinated": ("no coordination", GREY), "centralized": ("central control", GREEN)}
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a user's name is text
}
