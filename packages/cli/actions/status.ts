import { serviceCommand } from '#client/command-lines'
import { formatCount } from '#runtime/formats/units'
import type { Finding } from '#types/overview'
import { joinText, paint, paragraphs, type TerminalText } from '../terminal/output.ts'
import type { CommandContext } from './context.ts'

function commandFor({ service, computer }: Finding, me: string): string {
  return service ? serviceCommand('info', service, me) : `slapstack computer info ${computer}`
}

function describeFinding(finding: Finding, me: string): TerminalText {
  const lines = [...finding.detail.trim().split('\n'), `See: ${commandFor(finding, me)}`]
  return joinText([paint(finding.severity, `${finding.severity}: ${finding.summary}`), ...lines], '\n  ')
}

export async function statusCommand({ master, show }: CommandContext): Promise<void> {
  const [overview, me] = await Promise.all([master.overview(), master.me()])
  const { counts, findings, hasMore } = overview
  const totals = [
    formatCount(counts.services, 'service'),
    formatCount(counts.shared, 'site'),
    formatCount(counts.computers, 'computer'),
    formatCount(counts.freePartitions, 'free partition'),
  ]
  show(
    overview,
    paragraphs(
      totals.join(', '),
      findings.length === 0 ? paint('ok', 'Nothing is wrong.') : '',
      ...findings.map((finding) => describeFinding(finding, me.name)),
      hasMore ? 'There is more of the same. "slapstack list" shows the status of every service.' : '',
    ),
  )
  if (findings.some(({ severity }) => severity === 'error')) process.exitCode = 1
}
