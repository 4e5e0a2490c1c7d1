import { styleText } from 'node:util'

/** Text that is fit for a terminal: its only escapes are our own. */
export class Painted {
  constructor(readonly escaped: string) {}
}

export type Text = string | Painted

const COLOURS = { ok: 'green', pending: 'yellow', warning: 'yellow', error: 'red', heading: 'bold' } as const
export type Tone = keyof typeof COLOURS

const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏'
const CLEAR_LINE = '\r\u001b[K'
let spinner: NodeJS.Timeout | undefined
let awaited = ''

/** Users' text must not steer the terminal, nor turn the rest of its line around. */
export function printable(text: Text): string {
  return text instanceof Painted ? text.escaped : text.replace(/(?!\n)[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, ' ')
}

export function paint(tone: Tone, text: string = tone): Painted {
  const isColoured = process.stdout.isTTY && process.stdout.hasColors()
  return new Painted(isColoured ? styleText(COLOURS[tone], printable(text)) : printable(text))
}

export function joined(parts: readonly Text[], separator: string): Painted {
  return new Painted(parts.map(printable).join(separator))
}

export function paragraphs(...parts: Text[]): Painted {
  return joined(parts.filter(printable), '\n\n')
}

/** On a terminal, shows what is awaited until anything else is printed. */
export function progress(text: string): void {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return
  awaited = printable(text).split('\n', 1)[0] ?? ''
  let turns = 0
  spinner ??= setInterval(() => {
    const line = `${SPINNER[turns++ % SPINNER.length]} ${Math.floor(turns / 10)} s  ${awaited}`
    process.stderr.write(`${CLEAR_LINE}${line.slice(0, (process.stderr.columns || 80) - 1)}`)
  }, 100).unref()
}

export function endProgress(): void {
  if (!spinner) return
  clearInterval(spinner)
  spinner = undefined
  process.stderr.write(CLEAR_LINE)
}

export function print(text: Text): void {
  endProgress()
  process.stdout.write(`${printable(text)}\n`)
}

/** For progress and warnings, which stay out of the output that scripts read. */
export function note(text: string): void {
  endProgress()
  process.stderr.write(`${printable(text)}\n`)
}

export function printJson(value: unknown): void {
  endProgress()
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`)
}

/** Returns what prints a result: as JSON if that was asked for, else as text. */
export function shower({ json }: { json?: boolean }): (value: unknown, text: Text) => void {
  return (value, text) => (json ? printJson(value) : print(text))
}
