import { useMutation } from '@tanstack/react-query'
import { type FormEvent, type ReactNode, useEffect, useRef } from 'react'
import { fieldGroupsOf } from '#profile/schemas/fields'
import type { ServiceView } from '#types/service'
import { refreshLive } from '../data/queries.ts'
import { go, serviceLink } from '../data/route.ts'
import { Prose } from '../ui/inputs.tsx'
import { Card, Problem } from '../ui/page.tsx'
import { type Kind, type Settings, useDraft } from './draft.ts'
import { FieldInput, Section } from './fields.tsx'
import { Pairs } from './pairs.tsx'

interface Props extends Kind {
  /** Of the service that is edited. */
  stored?: Settings
  submitLabel: string
  cancelLink: string
  /** `edit` makes the form's changes to the settings that it is given. */
  save(edit: (settings: Settings) => Settings): Promise<ServiceView>
  children?: ReactNode
}

const PLACEMENT = 'Such as `computer_guid` with `COMP-1`, or a label of a computer. What has its place is never moved.'

/** Opens the section that holds it. */
function focusFirstFlaw(form: HTMLFormElement | null): void {
  const input = form?.querySelector<HTMLElement>('[aria-invalid=true]')
  input?.closest('details')?.setAttribute('open', '')
  input?.focus()
}

/** The parameters of one software type, in the fields that its schema describes. */
export function ParameterForm({ stored, submitLabel, cancelLink, save, children, ...kind }: Props): ReactNode {
  const draft = useDraft(kind, stored)
  const { fields, own, others, sla, flawOf, attempts } = draft

  const form = useRef<HTMLFormElement>(null)
  useEffect(() => {
    if (attempts > 0) focusFirstFlaw(form.current)
  }, [attempts])
  const { mutate, error, isPending } = useMutation({
    mutationFn: () => save(draft.edit),
    onSuccess: (service) => {
      refreshLive()
      go(serviceLink(service))
    },
  })
  function submit(event: FormEvent): void {
    event.preventDefault()
    if (draft.attempt() && !isPending) mutate()
  }

  const groups = fieldGroupsOf(fields).map(([name, members]) => {
    const inputs = members.map((field) => (
      <FieldInput
        key={field.key}
        field={field}
        value={own.get(field.key) ?? ''}
        error={flawOf(field.key)}
        onChange={(value) => draft.setOwn(field.key, value)}
        onBlur={() => draft.leave(field.key)}
      />
    ))
    const isInUse = members.some(({ key, isRequired }) => isRequired || own.has(key))
    if (name)
      return (
        <Section key={name} title={name} isInUse={isInUse}>
          {inputs}
        </Section>
      )
    return (
      <Card key={name} title="Parameters">
        <div className="stack padded">{inputs}</div>
      </Card>
    )
  })
  return (
    <form ref={form} className="stack" onSubmit={submit}>
      {children}
      {groups}
      <Section
        title={fields.length > 0 ? 'Other parameters' : 'Parameters'}
        isInUse={fields.length === 0 || others.length > 0}
      >
        {draft.patterns.map(({ key, description }) => (
          <p key={key} className="hint">
            <Prose text={`\`${key}\`: ${description}`} />
          </p>
        ))}
        <Pairs
          noun="parameter"
          pairs={others}
          taken={fields.map(({ key }) => key)}
          flawOf={flawOf}
          onChange={draft.setOthers}
        />
      </Section>
      <Section title="Placement" isInUse={sla.length > 0}>
        <p className="hint">
          <Prose text={PLACEMENT} />
        </p>
        <Pairs noun="rule" pairs={sla} onChange={draft.setSla} />
      </Section>
      <Problem error={draft.otherFlaws.join('\n') || error} />
      <div className="row">
        <button type="submit" className="primary" aria-busy={isPending}>
          {submitLabel}
        </button>
        <a className="button" href={cancelLink}>
          Cancel
        </a>
      </div>
    </form>
  )
}
