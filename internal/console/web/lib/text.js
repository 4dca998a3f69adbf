// Shows what would be invisible, or would rearrange its neighbours, as an escape such as \u202e.

const UNPRINTABLE = /((?! )[\p{C}\p{Z}])/gu;

// The API writes a byte that is not UTF-8 as the lone surrogate U+DC00 plus that byte.
const ESCAPED_BYTE = 0xdc00;

function escaped(character) {
  const code = character.codePointAt(0);
  const hex = (value, digits) => value.toString(16).padStart(digits, '0');
  if (code < 0x80) return `\\x${hex(code, 2)}`;
  if (code >= ESCAPED_BYTE && code <= ESCAPED_BYTE + 0xff) return `\\x${hex(code - ESCAPED_BYTE, 2)}`;
  return code > 0xffff ? `\\U${hex(code, 8)}` : `\\u${hex(code, 4)}`;
}

export const printable = text => text.replace(UNPRINTABLE, escaped);

/** Marks the escapes, so that a name that really has a backslash looks different. */
export function textNodes(text) {
  return text.split(UNPRINTABLE).map((part, i) => i % 2 === 0
    ? new Text(part)
    : Object.assign(document.createElement('bdi'), { className: 'escape', textContent: escaped(part) }));
}
