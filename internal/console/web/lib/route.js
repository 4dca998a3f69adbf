// The address after "#" is /PAGE/PATH?QUERY, where PATH is a path in the pool.

// A byte that is not UTF-8 comes as a lone surrogate, which encodeURIComponent refuses. It is written %uDCE9.
const encode = path => path.replace(/[^/]/gu, character => /\p{Cs}/u.test(character)
  ? `%u${character.charCodeAt(0).toString(16).toUpperCase()}`
  : encodeURIComponent(character));

function decode(path) {
  try {
    return path.split(/%u([0-9A-F]{4})/)
      .map((part, i) => i % 2 ? String.fromCharCode(parseInt(part, 16)) : decodeURIComponent(part)).join('');
  } catch {
    return path; // it was typed, with a bare "%"
  }
}

export function href(page, path = '', query = {}) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return `#/${page}${encode(path)}${search && `?${search}`}`;
}

export function currentRoute() {
  const [address, search] = location.hash.slice(2).split('?');
  const [page, ...names] = address.split('/');
  return { page, path: decode(names.filter(Boolean).map(name => `/${name}`).join('')), query: new URLSearchParams(search) };
}
