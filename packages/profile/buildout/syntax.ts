import { ProfileError, type SourceLine, withSourceLine } from '../errors.ts'
import { conditionHolds } from './conditions.ts'

export type Operator = '=' | '+=' | '-='

export interface OptionAssignment {
  option: string
  operator: Operator
  text: string
  origin: SourceLine
  /** The line on which the text starts. */
  textLine: number
}

export interface ParsedSection {
  origin: SourceLine
  /** They are in the order in which buildout applies them: every "=", then every "+=", then every "-=". */
  assignments: OptionAssignment[]
}

/** The option that "=> a b" sets. */
export const DEPENDENCIES = '<part-dependencies>'

const OPERATORS: Operator[] = ['=', '+=', '-=']
const SECTION = /^\[\s*([^\s#[\]:;{}]+)\s*(?::([^#;]*))?\]\s*(?:[#;].*)?$/
const OPTION = /^([^\s{}[\]=:]+?)\s*([+-]?=)(.*)$/s

function sharedStart(one: string, other: string): string {
  let length = 0
  while (length < one.length && one[length] === other[length]) length++
  return one.slice(0, length)
}

/** A value that starts below its option's line keeps its shape, less the indentation that all its lines share. */
function finishValue(text: string): string {
  if (!/^\s/.test(text)) return text
  const lines = text.trimEnd().split('\n')
  const indents = lines.filter(Boolean).map((line) => line.slice(0, line.length - line.trimStart().length))
  const { length } = indents.reduce(sharedStart, indents[0] ?? '')
  return lines
    .map((line) => line.slice(length))
    .join('\n')
    .replace(/^\n+/, '')
}

class Parser {
  readonly sections = new Map<string, { origin: SourceLine; assignments: Map<string, OptionAssignment> }>()
  private assignments: Map<string, OptionAssignment> | undefined
  private open: { assignment: OptionAssignment; isBlock: boolean } | undefined

  read(line: string, origin: SourceLine): void {
    if (/^[#;]/.test(line)) return
    if (this.open && /^(\s|$)/.test(line)) {
      const { assignment, isBlock } = this.open
      if (isBlock || line.trim()) assignment.text += `\n${isBlock ? line.trimEnd() : line.trim()}`
      return
    }
    const [, name, condition] = SECTION.exec(line) ?? []
    if (name) this.startSection(name, condition, origin)
    else if (line.trim()) this.startOption(line.replace(/^=>/, `${DEPENDENCIES} =`), origin)
  }

  private startSection(name: string, condition: string | undefined, origin: SourceLine): void {
    this.open = undefined
    const section = this.sections.get(name) ?? { origin, assignments: new Map() }
    const counts = !condition || conditionHolds(condition, origin)
    if (counts) this.sections.set(name, section)
    this.assignments = counts ? section.assignments : new Map()
  }

  private startOption(line: string, origin: SourceLine): void {
    const [, option, operator, value = ''] = OPTION.exec(line) ?? []
    if (!option) throw new ProfileError(origin, 'expected "[section]" or "name = value", starting in the first column.')
    if (!this.assignments) throw new ProfileError(origin, 'this option stands before any "[section]".')
    const text = value.trim()
    if (operator === '=') for (const any of OPERATORS) this.assignments.delete(`${option} ${any}`)
    const earlier = this.assignments.get(`${option} ${operator}`)
    const joined = earlier ? earlier.text.trimEnd() + (text && `\n${text}`) : text
    const assignment = {
      option,
      operator: operator as Operator,
      text: joined,
      origin,
      textLine: origin.line + (text ? 0 : 1),
    }
    this.assignments.set(`${option} ${operator}`, assignment)
    this.open = { assignment, isBlock: text === '' }
  }
}

/** Parses one file of buildout syntax, with no `extends` and no substitution. */
export function parseProfile(text: string, location: string): Map<string, ParsedSection> {
  const parser = new Parser()
  for (const [index, line] of text.replace(/\n$/, '').split('\n').entries()) {
    const origin = { location, line: index + 1 }
    try {
      parser.read(line, origin)
    } catch (error) {
      throw withSourceLine(error, origin)
    }
  }
  const sections = [...parser.sections].map(([name, { origin, assignments }]): [string, ParsedSection] => {
    const finished = [...assignments.values()].map((one) => ({ ...one, text: finishValue(one.text) }))
    const ordered = finished.sort((a, b) => OPERATORS.indexOf(a.operator) - OPERATORS.indexOf(b.operator))
    return [name, { origin, assignments: ordered }]
  })
  return new Map(sections)
}
