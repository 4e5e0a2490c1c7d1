import { styleText } from 'node:util'

/** Wraps text that is safe for a terminal: its only escape sequences are those that `paint` has added. */
export class StyledText {
  constructor(readonly escaped: string) {}
}

export type TerminalText = string | StyledText

const COLOURS = { ok: 'green', pending: 'yellow', warning: 'yellow', error: 'red', heading: 'bold' } as const
export type TerminalStyle = keyof typeof COLOURS

const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏'
const CLEAR_LINE = '\r\u001b[K'
let spinner: NodeJS.Timeout | undefined
let spinnerText = ''

/** Replaces control characters, so that users' text can neither steer the terminal nor reverse the rest of its line. */
export function printable(text: TerminalText): string {
  return text instanceof StyledText ? text.escaped : text.replace(/(?!\n)[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, ' ')
}

export function paint(tone: TerminalStyle, text: string = tone): StyledText {
  const isColoured = process.stdout.isTTY && process.stdout.hasColors()
  return new StyledText(isColoured ? styleText(COLOURS[tone], printable(text)) : printable(text))
}

export function joinText(parts: readonly TerminalText[], separator: string): StyledText {
  return new StyledText(parts.map(printable).join(separator))
}

export function paragraphs(...parts: TerminalText[]): StyledText {
  return joinText(parts.filter(printable), '\n\n')
}

/** On a terminal, shows a spinner with the text until anything else is printed. */
export function progress(text: string): void {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return
  spinnerText = printable(text).split('\n', 1)[0] ?? ''
  let turns = 0
  spinner ??= setInterval(() => {
    const line = `${SPINNER[turns++ % SPINNER.length]} ${Math.floor(turns / 10)} s  ${spinnerText}`
    process.stderr.write(`${CLEAR_LINE}${line.slice(0, (process.stderr.columns || 80) - 1)}`)
  }, 100).unref()
}

export function endProgress(): void {
  if (!spinner) return
  clearInterval(spinner)
  spinner = undefined
  process.stderr.write(CLEAR_LINE)
}

export function print(text: TerminalText): void {
  endProgress()
  process.stdout.write(`${printable(text)}\n`)
}

/** Prints progress or a warning on standard error, which keeps it out of the output that scripts read. */
export function note(text: string): void {
  endProgress()
  process.stderr.write(`${printable(text)}\n`)
}

export function printJson(value: unknown): void {
  endProgress()
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`)
}

/** Returns a function that prints a result: as JSON with --json, and as text otherwise. */
export function resultPrinter({ json }: { json?: boolean }): (value: unknown, text: TerminalText) => void {
  return (value, text) => (json ? printJson(value) : print(text))
}
