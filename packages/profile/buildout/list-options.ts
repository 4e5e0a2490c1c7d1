export function linesOf(text = ''): string[] {
  return text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean)
}

export function wordsOf(text = ''): string[] {
  return text.split(/\s+/).filter(Boolean)
}

/** Entries are separated by white space, but an absolute path may hold spaces. */
export function pathsOf(text = ''): string[] {
  return linesOf(text).flatMap((line) => (line.startsWith('/') ? line.split(/\s+(?=\/|\w+:)/) : wordsOf(line)))
}
