import { formatDate } from '#runtime/time'
import { createConsoleLink } from '../credentials/console-link.ts'
import { note } from '../terminal/output.ts'
import type { CommandContext } from './context.ts'

export async function consoleLinkCommand({ master, masterUrl, flags, show }: CommandContext): Promise<void> {
  const link = await createConsoleLink(master, masterUrl)
  if (!flags.json) note(`This link signs you in once, until ${formatDate(Date.parse(link.expiresAt))}.`)
  show(link, link.url)
}
