import stringWidth from 'string-width'
import { paint, printable, StyledText, type TerminalText } from './output.ts'

type Row = readonly TerminalText[]

export function table(rows: readonly Row[]): StyledText {
  const cells = rows.map((row) => row.map(printable))
  const widths: number[] = []
  for (const row of cells) {
    for (const [column, cell] of row.slice(0, -1).entries()) {
      widths[column] = Math.max(widths[column] ?? 0, stringWidth(cell))
    }
  }
  function padded(cell: string, column: number): string {
    return cell + ' '.repeat(Math.max(0, (widths[column] ?? 0) - stringWidth(cell)))
  }
  return new StyledText(cells.map((row) => row.map(padded).join('  ').trimEnd()).join('\n'))
}

export function tableOrMessage(header: readonly string[], rows: readonly Row[], ifEmpty: string): TerminalText {
  return rows.length > 0 ? table([header.map((name) => paint('heading', name)), ...rows]) : ifEmpty
}
