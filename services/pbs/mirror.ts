import { readExclusions } from './folder/exclusions.ts'
import { exportFolder } from './folder/export.ts'
import { importFolder } from './folder/import.ts'
import { warn } from './scripts/warnings.ts'

export interface MirrorOptions {
  partition: string
  data: string
  backup: string
  excludeFrom?: string[]
}

/** An exporter and an importer for a plain folder. What is excluded is neither exported nor deleted by an import. */
export async function mirror(direction: 'export' | 'import', options: MirrorOptions): Promise<void> {
  const { partition, data, backup, excludeFrom = [] } = options
  const isExcluded = await readExclusions(excludeFrom, partition, data)
  if (direction === 'import') return importFolder(backup, data, isExcluded)
  for (const warning of await exportFolder(data, backup, isExcluded)) await warn(warning)
}
