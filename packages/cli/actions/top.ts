import { formatUse, LIMIT_NAMES } from '#types/limit-text'
import { paint, paragraphs } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

export async function topCommand({ master, show }: CommandContext): Promise<void> {
  const instances = await master.usage()
  const hasSeveralOwners = new Set(instances.map(({ owner }) => owner)).size > 1
  const rows = instances.map((instance) => [
    hasSeveralOwners ? `${instance.owner}/${instance.service}` : instance.service,
    instance.title,
    instance.computer,
    ...LIMIT_NAMES.map((name) => formatUse(name, instance[name], instance.limits)),
  ])
  const header = ['SERVICE', 'INSTANCE', 'COMPUTER', ...LIMIT_NAMES.map((name) => name.toUpperCase())]
  const warnings = instances.flatMap(({ title, warning }) => (warning ? paint('warning', `${title}: ${warning}`) : []))
  const ifEmpty = 'No instance has been measured yet. The agents do that every 10 s.'
  show(instances, paragraphs(tableOrMessage(header, rows, ifEmpty), ...warnings))
}
