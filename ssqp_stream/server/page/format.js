// Numbers as text.

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
export const NOTHING = "–";

// A count is never rounded to fewer digits.
export const count = (value) => (Number.isFinite(value) ? WHOLE.format(value) : NOTHING);

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : NOTHING);

export function number(value, digits = 4) {
  if (!Number.isFinite(value)) return NOTHING;
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e12)) return value.toExponential(digits - 1);
  return size >= 10 ** (digits - 1) ? count(value) : String(Number(value.toPrecision(digits)));
}

export function duration(seconds) {
  if (seconds < 120) return `${count(seconds)} s`;
  return seconds < 7200 ? `${count(seconds / 60)} min` : `${count(seconds / 3600)} h`;
}

// An axis's labels, with as many digits as tell them apart.
export function labels(values, step) {
  const largest = Math.max(...values.map(Math.abs));
  const decimals = -Math.floor(Math.log10(step) + 1e-9);
  if (largest >= 1e-4 && largest < 1e9) {
    const digits = Math.min(20, Math.max(0, decimals));
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    return values.map(new Intl.NumberFormat("en", options).format);
  }
  const digits = Math.min(16, Math.max(0, Math.floor(Math.log10(largest)) + decimals));
  return values.map((value) => (value ? value.toExponential(digits) : "0"));
}
