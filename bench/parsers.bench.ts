import { PARSERS } from '#test/parsers'
import { report } from './measure.ts'
import { atMost } from './targets.ts'

const SMALL = 6000
const PIECE_LENGTHS = [1, 2, 3, 5, 8, 13]
/** A smaller input counts as taking this long, or the collector's pauses would decide the ratio. */
const NOISE_MS = 5

/** Returns the time of the quickest try. An error counts like a result. */
function costMs(parse, text, tries) {
  const times = Array.from({ length: tries }, () => {
    const start = performance.now()
    try {
      parse(text)
    } catch {}
    return performance.now() - start
  })
  return Math.min(...times)
}

/**
 * Returns inputs that each repeat one piece of the sample up to a size. The rest of the sample follows, or is cut off.
 */
function pumpsOf(sample) {
  return [...sample].flatMap((_character, at) =>
    PIECE_LENGTHS.flatMap((length) => {
      const piece = sample.slice(at, at + length)
      const start = (size) => sample.slice(0, at) + piece.repeat(size / piece.length)
      return [sample.slice(at), '\x01'].map((end) => ({ piece, at, text: (size) => start(size) + end }))
    }),
  )
}

for (const [name, [parse, sample]] of Object.entries(PARSERS)) {
  const costs = pumpsOf(sample).map((pump) => ({ ...pump, small: costMs(parse, pump.text(SMALL), 1) }))
  const suspects = costs.sort((a, b) => b.small - a.small).slice(0, 12)
  const [worst] = suspects
    .map((pump) => ({
      ...pump,
      small: costMs(parse, pump.text(SMALL), 3),
      large: costMs(parse, pump.text(10 * SMALL), 2),
    }))
    .sort((a, b) => b.large - a.large)
  const { small, large, piece, at } = worst
  const figures = `${small.toFixed(1)} ms for 6 kB and ${large.toFixed(1)} ms for 60 kB, of ${JSON.stringify(piece)} at ${at}`
  const ratio = large / Math.max(small, NOISE_MS)
  report(
    `The slowest input found for ${name}`,
    figures,
    atMost(ratio, { floor: 40, aim: 20 }, ` times as long as 6 kB, or as ${NOISE_MS} ms`),
  )
}
