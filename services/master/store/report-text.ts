import { withoutControlCharacters } from '#types/common'

const MAX_REPORT_LENGTH = 20_000
const MAX_EXCERPT_LENGTH = 600

/** A log's end is where its error stands. */
export function storableText(text: string): string {
  return withoutControlCharacters(text.slice(-MAX_REPORT_LENGTH))
}

export function excerptOf(report: string): string {
  return report.length > MAX_EXCERPT_LENGTH ? `...${report.slice(-MAX_EXCERPT_LENGTH).toWellFormed()}` : report
}
