/** Returns whether a path lies below a folder. Both must be absolute and normalised. */
export function isInside(folder: string, path: string): boolean {
  return path.startsWith(`${folder}/`)
}
