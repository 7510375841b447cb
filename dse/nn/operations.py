"""Operation counts in real multiply-accumulates (MACs).

A complex product is four, and a real number times a complex one is two. A look-up function (logarithm,
sigmoid, sine) or a division is one. Additions and comparisons on their own are free, as are tables that
depend only on the number of antennas.
"""

COMPLEX_PRODUCT = 4
REAL_TIMES_COMPLEX = 2
SQUARED_MAGNITUDE = 2


def fft_macs(length: int) -> int:
    """Return the MACs of a radix-2 complex FFT: N/2·log2 N butterflies, each with one complex product.

    Any other length counts as the next power of two.

    Example:
        >>> fft_macs(512)
        9216
    """
    stages = (length - 1).bit_length()
    butterflies = 2**stages // 2 * stages
    return COMPLEX_PRODUCT * butterflies


def lmmse_macs(antennas: int, users: int) -> int:
    """Return the MACs of half the Gram matrix, its inverse, the product with Ĥᴴ, and each row's gain."""
    gram = antennas * users * (users + 1) // 2
    inverse = users**3 // 2
    product = antennas * users**2
    gains = antennas * users
    return COMPLEX_PRODUCT * (gram + inverse + product + gains)
