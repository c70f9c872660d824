"""The paper's claims and their thresholds."""

from tvpapers._claims import Claim, in_decibels, lower

CLAIMS = (
    GOOD_SPLIT := Claim(
        "The first minimum of the correlation gives a good split",
        "ROF's cartoon error there, over the least on the grid",
        at_most=1.25,
    ),
    LESS_EROSION := lower(
        "A²BC with μ = β erodes structure less than ROF",
        "Contrast that the cartoon loses: A²BC over ROF",
        on_meyer=True,
    ),
    BETTER_SPLIT := lower(
        "A²BC with μ = β gives a better split than ROF",
        "Cartoon error: A²BC over ROF",
        on_meyer=True,
    ),
    A2BC_RESIDUAL := Claim(
        "At α = 1, A²BC's residual is below one grey level",
        "Largest magnitude of f − u − v, in grey levels",
        at_most=1,
    ),
    THRESHOLDING_RESIDUAL := Claim(
        "At α = 1, the thresholding scheme's residual is below one grey level",
        "Largest magnitude of f − u − v, in grey levels",
        at_most=1,
    ),
    RESTORES := in_decibels(
        "TV-L¹ restores salt-and-pepper noise almost perfectly",
        "PSNR at 10% noise, where the correlation settles",
        at_least=35,
    ),
    RESTORES_TUNED := in_decibels(
        "It does so at its best λ", "PSNR at 10% noise", at_least=35, follow_up=True
    ),
    RESTORES_CHOSEN := in_decibels(
        "It does so at the λ that tvsweep chooses",
        "PSNR at 10% noise, with corr_jump, which looks for the impulses themselves",
        at_least=35,
        follow_up=True,
    ),
    JUMP := Claim(
        "TV-L¹'s correlation jumps as that noise goes",
        "Its largest change over 3 of the grid's 26 steps, as a share of its range",
        at_least=0.5,
    ),
    CLOSE_TO_EXACT := Claim(
        "The thresholding scheme is close to exact TV-L¹",
        "Distance between the two u, over the size of the exact v",
        at_most=0.25,
    ),
    SELECTIVE := lower(
        "TV-Gabor is more selective than ROF at equal ‖v‖",
        "Distance of v from the wanted texture: TV-Gabor over ROF",
    ),
    WARM_STARTS := Claim(
        "Warm starts save work",
        "Steps of Chambolle's scheme to a gap of 0.001 at ten λ: warm over cold",
        at_most=0.9,
    ),
)
