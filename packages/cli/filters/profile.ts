import { carryOut } from '#profile/run'
import { RunOrder } from '#types/profile-run'
import { jsonFilter } from './json-filter.ts'

export function run(): Promise<void> {
  return jsonFilter(RunOrder, carryOut)
}
