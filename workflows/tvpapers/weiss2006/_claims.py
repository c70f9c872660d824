"""The paper's claims and their thresholds."""

from tvpapers._claims import Claim, in_decibels, lower

_FLANK = "Error on the cone's flank: restored over quantized"

CLAIMS = (
    EARLY_STOP := lower(
        "100 subgradient steps look better than 7,500",
        "Cartoon error at α = 0.1: 100 steps over 7,500",
    ),
    STABLE := Claim(
        "7,500 steps solve Meyer's problem",
        "Their total variation over the certified least",
        at_most=1.05,
        on_meyer=True,
    ),
    NO_BETTER := Claim(
        "Converged Meyer is no better than ROF at equal ‖v‖, at the paper's α = 0.1",
        "Cartoon error: Meyer over ROF",
        at_least=0.95,
        on_meyer=True,
    ),
    NO_BETTER_MATCHED := Claim(
        "Nor is it better when both ‖v‖ are that of the true texture",
        "Cartoon error: Meyer over ROF",
        at_least=0.95,
        on_meyer=True,
    ),
    NO_BETTER_TUNED := Claim(
        "Nor is it better when each model has its best λ",
        "Cartoon error: Meyer over ROF",
        at_least=0.95,
        on_meyer=True,
    ),
    NO_BETTER_INSIDE := Claim(
        "Nor is it better away from the cartoon's edges",
        "Error two pixels or more from any edge, each at its best λ for that: Meyer over ROF",
        at_least=0.95,
        on_meyer=True,
        follow_up=True,
    ),
    DENOISES := in_decibels(
        "TV under an L∞ bound denoises uniform noise",
        "PSNR gained on noise of ±0.2",
        at_least=3,
    ),
    TV_FAILS := Claim("It fails to dequantize the cone", _FLANK, at_least=0.9),
    SURFACE_SUCCEEDS := Claim("Minimal surface succeeds there", _FLANK, at_most=0.5),
    SURFACE_ON_PHOTOGRAPH := in_decibels(
        "Minimal surface also dequantizes a photograph better than TV",
        "PSNR at 10 levels: minimal surface minus TV",
        at_least=0,
    ),
)
