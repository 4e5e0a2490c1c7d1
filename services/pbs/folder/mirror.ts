import { addWarning } from '../scripts/warnings.ts'
import { readExclusions } from './exclusions.ts'
import { exportFolder } from './export.ts'
import { importFolder } from './import.ts'

export interface MirrorOptions {
  partition: string
  data: string
  backup: string
  excludeFrom?: string[]
}

/** Runs the built-in exporter or importer of a plain folder. An excluded file is neither exported nor deleted. */
export async function mirrorFolder(direction: 'export' | 'import', options: MirrorOptions): Promise<void> {
  const { partition, data, backup, excludeFrom = [] } = options
  const isExcluded = await readExclusions(excludeFrom, partition, data)
  if (direction === 'import') return importFolder(backup, data, isExcluded)
  for (const warning of await exportFolder(data, backup, isExcluded)) await addWarning(warning)
}
