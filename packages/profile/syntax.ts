import { type Origin, ProfileError } from './values.ts'

export interface Assignment {
  section: string
  option: string
  operator: '=' | '+=' | '-='
  text: string
  origin: Origin
}

export interface ProfileText {
  sections: Map<string, Origin>
  assignments: Assignment[]
}

const SECTION = /^\[\s*([^\s#[\]:;{}]+)\s*(:[^#;]*)?\]\s*(?:[#;].*)?$/
const OPTION = /^([^\s{}[\]=:]+?)\s*([+-]?=)(.*)$/s

function dedent(lines: string[]): string[] {
  const indents = lines.filter(Boolean).map((line) => line.length - line.trimStart().length)
  const common = indents.reduce((least, indent) => Math.min(least, indent), Number.POSITIVE_INFINITY)
  return lines.map((line) => line.slice(common))
}

/** A value that starts on its option's line is a list of stripped lines. One that starts below keeps its shape. */
function joinValue([first = '', ...rest]: string[]): string {
  if (first.trim())
    return [first, ...rest]
      .map((line) => line.trim())
      .filter(Boolean)
      .join('\n')
  const block = dedent(rest.map((line) => line.trimEnd()))
  return block.join('\n').replace(/^\n+/, '').trimEnd()
}

/** Parses one file of buildout syntax, with no `extends` and no substitution. */
export function parseProfile(text: string, location: string): ProfileText {
  const sections = new Map<string, Origin>()
  const found: (Omit<Assignment, 'text'> & { lines: string[] })[] = []
  let section: string | undefined
  let openValue: string[] | undefined

  for (const [index, line] of text.split('\n').entries()) {
    const origin = { location, line: index + 1 }
    if (/^[#;]/.test(line)) continue
    if (line.trim() === '' || (openValue && /^\s/.test(line))) {
      openValue?.push(line)
      continue
    }

    const [, name, condition] = SECTION.exec(line) ?? []
    if (condition) throw new ProfileError(origin, 'conditional sections are not supported. Use a jinja2 template.')
    if (name) {
      section = name
      openValue = undefined
      sections.set(name, origin)
      continue
    }

    const [, option, operator, value = ''] = OPTION.exec(line) ?? []
    if (!option) throw new ProfileError(origin, 'expected "[section]" or "name = value", starting in the first column.')
    if (!section) throw new ProfileError(origin, 'this option stands before any "[section]".')
    openValue = [value]
    found.push({ section, option, operator: operator as Assignment['operator'], origin, lines: openValue })
  }
  return { sections, assignments: found.map(({ lines, ...rest }) => ({ ...rest, text: joinValue(lines) })) }
}
