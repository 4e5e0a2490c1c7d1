export function splitLines(text = ''): string[] {
  return text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean)
}

export function splitWords(text = ''): string[] {
  return text.split(/\s+/).filter(Boolean)
}

/** Splits a list of paths and URLs at white space, except that an absolute path may hold spaces. */
export function splitPaths(text = ''): string[] {
  return splitLines(text).flatMap((line) => (line.startsWith('/') ? line.split(/\s+(?=\/|\w+:)/) : splitWords(line)))
}
