import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { checkout, eventually } from '#test/processes'
import { allowProgressLines, matchOutput, replaceValues } from './comparison.ts'
import { parsePage } from './page.ts'

const REPEAT_LIMIT_MS = 90_000

/** Runs the blocks of one page in order, and collects the commands that do not behave as the page says. */
class PageRun {
  /** Maps each varying value that the page has shown so far to the real one. */
  realValues = new Map()
  differences = []

  constructor({ shells, events = {} }) {
    this.shells = shells
    this.events = events
    this.shell = Object.values(shells)[0]
  }

  async runBlock({ markers, text, commands }) {
    if (markers.on) this.shell = named(this.shells, markers.on)
    if (markers.before) await named(this.events, markers.before)()
    if (markers.file) await this.shell.save(markers.file, text)
    for (const command of commands) {
      const shouldFail = Boolean(markers.fails) && command === commands.at(-1)
      await this.runCommand(command, markers, shouldFail)
    }
  }

  async runCommand(command, markers, shouldFail) {
    const text = replaceValues(command.text, this.realValues)
    let result = { status: undefined, lines: [] }
    let pairs: string[][] | undefined
    const hasRightStatus = () => (result.status !== 0) === shouldFail
    const attempt = async () => {
      const startedAt = Date.now()
      result = await (markers['keeps running'] ? this.shell.start(text) : this.shell.run(text))
      const shown = command.output ? allowProgressLines(command.output, Date.now() - startedAt) : ['...']
      pairs = matchOutput(shown, result.lines)
      return pairs && hasRightStatus()
    }
    // The difference that is recorded below says more than the error of the wait.
    if (markers.repeat) await eventually(attempt, REPEAT_LIMIT_MS).catch(() => undefined)
    else await attempt()

    for (const [shown, real] of pairs ?? []) this.realValues.set(shown, real)
    if (pairs && hasRightStatus()) return
    const shownValues = new Map([...this.realValues].map(([shown, real]) => [real, shown]))
    const lines = result.lines.map((line) => replaceValues(line, shownValues))
    this.differences.push({ command, lines, status: result.status, hasRightStatus: hasRightStatus() })
  }
}

function named(things, name) {
  if (!things[name]) throw new Error(`The test does not know "${name}". It knows: ${Object.keys(things).join(', ')}.`)
  return things[name]
}

/** `shells` names the machines, of which a page starts on the first. `events` names what a "before" marker can ask for. */
export async function findDifferences(markdown, { shells, events }) {
  const run = new PageRun({ shells, events })
  for (const block of parsePage(markdown)) await run.runBlock(block)
  return run.differences
}

export function withRealOutput(markdown, differences) {
  const page = markdown.split('\n')
  for (const { command, lines } of differences.toReversed()) {
    if (command.output) page.splice(command.outputStart, command.output.length, ...lines)
  }
  return page.join('\n')
}

/** With UPDATE_DOCS=1, it also writes the real output into the page, where that differs. */
export function testPage(t, page, machines) {
  return t.test(page, async (t) => {
    const file = join(checkout, page)
    const markdown = readFileSync(file, 'utf8')
    const differences = await findDifferences(markdown, machines)
    for (const { command, lines, status, hasRightStatus } of differences) {
      const place = `${page}, line ${command.line}: ${command.text}`
      if (hasRightStatus) t.equal(lines.join('\n'), command.output.join('\n'), place)
      else t.fail(`${place} exited with ${status}`, { output: lines.join('\n') })
    }
    t.equal(differences.length, 0, 'every command behaves as the page says')
    if (process.env.UPDATE_DOCS) writeFileSync(file, withRealOutput(markdown, differences))
  })
}
