import type { Version } from '#types/backup'

/** A pull asks for an HTTP Upgrade at this path, followed by the version's id. */
export const RSYNC_PATH = '/v1/rsync/'
/** A backup keeps folders, symbolic and hard links, modes, times and holes. */
export const PRESERVE_FLAGS = '-rlHptS'
/** Compares times to the nanosecond, or a change of the same size in the same second is missed. */
export const NANOSECOND_TIMES = '--modify-window=-1'
const MIN_BLOCK_BYTES = 2048
const MAX_BLOCK_BYTES = 128 * 1024
const MAX_BLOCKS = 2 ** 19

/** Small blocks make small differences. But rsync holds about 60 bytes for each, so their number is capped. */
export function blockSizeOption(...versions: Version[]): string {
  const largest = Math.max(...versions.map((version) => version.largest))
  return `--block-size=${Math.min(MAX_BLOCK_BYTES, Math.max(MIN_BLOCK_BYTES, Math.ceil(largest / MAX_BLOCKS)))}`
}
