import { report } from '../measure.ts'
import { atMost } from '../targets.ts'

/** Ten times the size may take at most these multiples of the CPU time. They leave room for noise. */
export const LINEAR = 13
export const CONSTANT = 2

/**
 * A process may gain this much memory while it holds nothing more, since its collector lets the heap grow under load.
 */
const SLACK_MB = 60

/** Measures at a usual size, then at ten times that. */
export async function atBothSizes(usual, measure) {
  return [await measure(usual), await measure(10 * usual)]
}

/** `heldMb` is the memory that the larger job needs beyond the usual one's. */
export function reportGrowth(name, [usual, large], { time, heldMb = 0 }) {
  const seconds = (key) => `${(usual[key] / 1000).toFixed(2)} and ${(large[key] / 1000).toFixed(2)} s`
  const ratio = large.cpuMs / usual.cpuMs
  const peaks = `${usual.peakMb.toFixed(0)} and ${large.peakMb.toFixed(0)} MB`
  const figures = `CPU ${seconds('cpuMs')}: ${ratio.toFixed(1)} times; elapsed ${seconds('ms')}; peak ${peaks}`
  report(
    name,
    figures,
    atMost(ratio, { floor: time }, ' times'),
    atMost(large.peakMb - usual.peakMb, { floor: SLACK_MB + heldMb }, ' MB more'),
  )
}
