import { dependantsOf, describeDependants } from '#client/workflows/dependants'
import type { Dependants } from '#types/link'
import type { ServiceView } from '#types/service'
import { note, paragraphs, type TerminalText } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

/** Warns of those that lose a service when it is stopped or destroyed. */
export async function noteDependants({ master }: CommandContext, service: ServiceView): Promise<void> {
  const warning = describeDependants(await dependantsOf(master, service.title), service)
  if (warning) note(`Warning: ${warning}`)
}

function describeLinks(title: string, { dependants, allowed }: Dependants): TerminalText {
  const rows = dependants.map((one) => [one.title, one.owner, one.shared ? 'site' : 'service'])
  return paragraphs(
    tableOrMessage(['DEPENDANT', 'OWNER', 'KIND'], rows, `Nothing depends on ${title}.`),
    allowed.length > 0
      ? `Besides its owner, these may link to it: ${allowed.join(', ')}.`
      : 'Only its owner may link to it.',
  )
}

export async function listLinksCommand({ master, show }: CommandContext, title: string): Promise<void> {
  const links = await master.dependants(title)
  show(links, describeLinks(title, links))
}

export async function allowLinksCommand({ master, show }: CommandContext, title: string, user: string): Promise<void> {
  const links = await master.allowLinks(title, user)
  show(links, describeLinks(title, links))
}

export async function denyLinksCommand({ master, show }: CommandContext, title: string, user: string): Promise<void> {
  const links = await master.denyLinks(title, user)
  show(links, describeLinks(title, links))
}
