import type { ReleaseSchemas, SoftwareType } from '#types/release'
import { fieldGroupsOf, fieldsOf, type ParameterField } from './fields.ts'

function fieldLine({ key, title, description, choices, defaultText, isRequired }: ParameterField): string {
  const facts = [
    ...(isRequired ? ['required'] : []),
    ...(choices.length > 0 ? [choices.join(' | ')] : []),
    ...(defaultText ? [`default \`${defaultText}\``] : []),
  ]
  const text = description || (title === key ? '' : title)
  return `- \`${key}\`${facts.length > 0 ? ` (${facts.join('; ')})` : ''}${text && `: ${text}`}`
}

function typeSection(schemas: ReleaseSchemas, alike: SoftwareType[], first: SoftwareType): string[] {
  const names = alike.map(({ type }) => `\`${type}\``).join(', ')
  const groups = fieldGroupsOf(fieldsOf(schemas, first))
  return [
    `### Type ${names}${first.shared ? ', with `--shared`' : ''}`,
    first.description ?? '',
    ...groups.flatMap(([name, fields]) => [name && `${name}:`, fields.map(fieldLine).join('\n')]),
  ]
}

/** Describes the parameters in Markdown that also reads well in a terminal. Types with one schema share a section. */
export function parameterReference(schemas: ReleaseSchemas): string {
  const sections = schemas.types.flatMap((type) => {
    const alike = schemas.types.filter(({ url, shared }) => url === type.url && shared === type.shared)
    return alike[0] === type ? typeSection(schemas, alike, type) : []
  })
  return sections.filter(Boolean).join('\n\n')
}
