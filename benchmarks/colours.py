"""Give each method one colour, which every figure of the project uses."""

COLOURS = {
    "Anderson": "#0072B2",
    "GAFW, tuned": "#D55E00",
    "GAFW": "#E69F00",
    "AFW": "#CC79A7",
    "FW": "#009E73",
    "FPI": "#000000",
    "sample covariance": "#882255",
    "Ledoit-Wolf": "#999933",
}
COLOURS["Tyler"] = COLOURS["Whitening"] = COLOURS["Anderson"]
COLOURS["BatchNorm"], COLOURS["Whitening, clip=3"] = COLOURS["sample covariance"], "#56B4E9"
COLOURS["Tyler, Toeplitz"], COLOURS["Tyler, cv"] = COLOURS["GAFW, tuned"], COLOURS["FW"]
