"""Any text as LaTeX that pdfLaTeX compiles without a package, and in which no character vanishes."""

import re
import unicodedata

# For a character that LaTeX's own fonts lack. XeLaTeX and LuaLaTeX print it if the document's font has it. Otherwise
# its code point stands in for it. The penalty lets a caption's line break there.
UNICODE_MACRO = r"\unicodechar"
UNICODE_DEFINITION = (
    r"\providecommand{\unicodechar}[2]{"
    r"\ifdefined\Umathcode\iffontchar\font`#1 #1\else[U+#2]\fi\else[U+#2]\fi\penalty0{}}"
)

_ASCII = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, the rule before would take them
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\textasciigrave{}",
    '"': "''",
}
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": r"\`",
    "\N{COMBINING ACUTE ACCENT}": r"\'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": r"\^",
    "\N{COMBINING TILDE}": r"\~",
    "\N{COMBINING MACRON}": r"\=",
    "\N{COMBINING BREVE}": r"\u",
    "\N{COMBINING DOT ABOVE}": r"\.",
    "\N{COMBINING DIAERESIS}": r"\"",
    "\N{COMBINING RING ABOVE}": r"\r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": r"\H",
    "\N{COMBINING CARON}": r"\v",
    "\N{COMBINING DOT BELOW}": r"\d",
    "\N{COMBINING COMMA BELOW}": r"\textcommabelow",
    "\N{COMBINING CEDILLA}": r"\c",
    "\N{COMBINING MACRON BELOW}": r"\b",
}


def _commands(table: str) -> dict[str, str]:
    """Read words that are each a character followed by the name of its command."""
    return {word[0]: f"\\{word[1:]}" for word in table.split()}


_MATH_COMMANDS = _commands(
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu µmu νnu "
    "ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega "
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega "
    "±pm ∓mp ×times ÷div ·cdot ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim ∝propto ≪ll ≫gg ∞infty √surd ∂partial ∇nabla "
    "∑Sigma ∏Pi ∆Delta ∈in ℓell ←leftarrow →rightarrow ↔leftrightarrow ↑uparrow ↓downarrow"
)
_TEXT_COMMANDS = _commands(
    "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi §S ¶P …dots –textendash —textemdash "
    "‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright ¡textexclamdown ¿textquestiondown"
)
# The default font encoding lacks these, and T1 has them.
_T1_COMMANDS = _commands(
    "ąk{a} Ąk{A} ęk{e} Ęk{E} įk{i} Įk{I} ųk{u} Ųk{U} ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright"
)
_SPELLINGS = {
    **_ASCII,
    **{character: f"${command}$" for character, command in _MATH_COMMANDS.items()},
    **{character: f"{command}{{}}" for character, command in _TEXT_COMMANDS.items()},
    **{character: rf"{{\fontencoding{{T1}}\selectfont{command}}}" for character, command in _T1_COMMANDS.items()},
    **{character: f"$^{digit}$" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{character: f"$_{digit}$" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "ο": "$o$",
    "′": "$'$",
    "−": "$-$",
    "°": r"$^\circ$",
}


def as_latex(text: str) -> str:
    """Return `text` with each character spelled, or else handed to `UNICODE_MACRO`."""
    latex = "".join(_spelling(character) or _by_code_point(character) for character in _composed(text))
    latex = re.sub(r"-(?=-)", "-{}", latex)  # or they would join to a dash
    return re.sub(r"^-(?=\d)", "$-$", latex)


def unspelled(text: str) -> list[str]:
    """Return the characters of `text` that LaTeX's own fonts lack."""
    return [character for character in _composed(text) if _spelling(character) is None]


def _composed(text: str) -> str:
    """Join each letter with its accent, which macOS keeps apart in the names of folders."""
    return unicodedata.normalize("NFC", text)


def _spelling(character: str) -> str | None:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    return _accented_letter(character)


def _accented_letter(character: str) -> str | None:
    decomposed = unicodedata.normalize("NFD", character)
    letter = decomposed[0]
    accent = decomposed[1:]
    if not (letter.isascii() and letter.isalpha() and accent in _ACCENTS):
        return None
    is_above = unicodedata.combining(accent) == unicodedata.combining("\N{COMBINING ACUTE ACCENT}")
    if letter in "ij" and is_above:
        letter = f"\\{letter}"  # without its dot
    return f"{_ACCENTS[accent]}{{{letter}}}"


def _by_code_point(character: str) -> str:
    code_point = f"{ord(character):04X}"
    if not character.isprintable():  # TeX may refuse even to read it
        return f"{{[}}U+{code_point}{{]}}"
    return f"{UNICODE_MACRO}{{{character}}}{{{code_point}}}"
