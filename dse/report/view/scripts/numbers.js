// Numbers as text, and text as numbers.

const count = (number) => number.toLocaleString("en");

/** Where the limits cross, the lower one holds. */
const clamped = (value, low, high) => Math.max(low, Math.min(value, high));

/** As Python prints it: `toFixed` rounds an exact half, such as 0.0625 to three digits, up and not to even. */
function fixed(value, digits) {
  const isHalf = Math.abs((value * 2 ** (digits + 1)) % 2) === 1;
  return (isHalf ? (2 * Math.round((value * 10 ** digits) / 2)) / 10 ** digits : value).toFixed(digits);
}

/** Three decimals, or two significant digits of less than 0.01. */
function amount(value) {
  const isSmall = value && Math.abs(value) < 0.01;
  return fixed(value, isSmall ? Math.min(20, 1 - Math.floor(Math.log10(Math.abs(value)))) : 3);
}

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** Return null unless the whole text is one number. It may have a decimal comma. */
function readNumber(text) {
  const plain = text.trim().replace(",", ".").replace("−", "-");
  return DECIMAL.test(plain) && Number.isFinite(+plain) ? +plain : null;
}
