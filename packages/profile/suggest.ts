import { distance } from 'fastest-levenshtein'

/** Returns the candidate that is closest to a mistyped name, or undefined if none is close. */
export function nearest(name: string, candidates: Iterable<string>): string | undefined {
  const wanted = name.slice(0, 200).toLowerCase()
  const scored = [...candidates].map((text) => ({ text, score: distance(wanted, text.slice(0, 200).toLowerCase()) }))
  const lengthGap = ({ text }: { text: string }): number => Math.abs(text.length - name.length)
  const [best] = scored.sort((a, b) => a.score - b.score || lengthGap(a) - lengthGap(b))
  return best && best.score <= Math.max(2, wanted.length / 2) ? best.text : undefined
}

/** Returns a suggestion to append to an error message, or an empty string if no candidate is close. */
export function didYouMean(name: string, candidates: Iterable<string>): string {
  const found = nearest(name, candidates)
  return found === undefined ? '' : ` Did you mean "${found}"?`
}
